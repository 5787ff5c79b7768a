"""Everything that is read or stored: studies, readings, tables and sweep stores."""
