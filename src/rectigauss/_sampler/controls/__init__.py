"""The control variates: simple stand-ins for a model, whose moments are known exactly."""
