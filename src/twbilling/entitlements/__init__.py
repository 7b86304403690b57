"""Who may do what: the rule, the data it reads, and the in-memory gate."""
