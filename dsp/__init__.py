"""Pure numerics: the Bloch model, the eFID fit, the ridge and filters."""
