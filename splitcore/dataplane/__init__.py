"""Models of the data plane that the solver and the controller share."""
