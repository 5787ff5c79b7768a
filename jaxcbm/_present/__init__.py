"""A study's answer, in words for the terminal and as a page to hand on."""
