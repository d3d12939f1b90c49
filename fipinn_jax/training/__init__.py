"""The loss and the optimizers, behind one init/step interface."""
