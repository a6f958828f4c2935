"""Where the blocks of rows live: in memory, on disk, on devices or on a cluster."""
