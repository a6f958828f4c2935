"""Information matrices, their factorisations and covariances, without a dense array for large factors."""
