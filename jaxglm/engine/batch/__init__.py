"""Many fits of one objective at once. An array of estimates has a row for each member."""
