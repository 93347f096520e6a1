"""A control variate for each loop, multiplied (docs/method.md, "The loop-wise estimator")."""
