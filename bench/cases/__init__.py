"""One module per topic. Each is a section of the tables, titled by its docstring."""
