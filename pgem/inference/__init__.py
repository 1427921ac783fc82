"""What follows from a solution: its derivatives, its covariance, and the `Fit` that holds them."""
