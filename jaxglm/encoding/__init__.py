"""From a source of rows to the blocks that a fit reads."""
