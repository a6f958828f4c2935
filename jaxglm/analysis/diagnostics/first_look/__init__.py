"""A first look at a book, before any model. Nothing in its rows is refused."""
