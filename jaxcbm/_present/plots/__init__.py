"""Drawing on Matplotlib axes, one picture a file. These modules compute nothing: `jaxcbm.plot` does."""
