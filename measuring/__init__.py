"""Drawing samples until the budget is spent."""
