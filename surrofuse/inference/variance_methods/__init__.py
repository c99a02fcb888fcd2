"""The parts from which the covariance of the two arm means is computed."""
