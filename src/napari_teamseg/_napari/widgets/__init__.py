"""Controls that the panels are made of. They know nothing of a study."""
