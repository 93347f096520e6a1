"""Training and measuring loops, run folders, reports and plots."""
