"""Fitting a method's parameters, or the default's network, by gradient descent."""
