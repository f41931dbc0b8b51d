"""The public methods that single models and ensembles share."""
