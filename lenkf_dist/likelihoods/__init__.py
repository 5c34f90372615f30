"""The laws of the observations. Each turns a prior and a scheme into the updates of a stage."""
