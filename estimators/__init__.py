"""Control variates, observables, the jackknife and diagnostics."""
