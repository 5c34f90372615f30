"""Algorithm 4, its predictives, and the Kalman filters that it is compared with."""
