"""A cycle's totals at nodes in the wear's numbers, log tau and d_pm, for each m. A table has no prices."""
