"""The jobs behind `assimilate`, one for each kind of model."""
