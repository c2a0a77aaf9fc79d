"""One reader for each kind of file. `opening` chooses among them."""
