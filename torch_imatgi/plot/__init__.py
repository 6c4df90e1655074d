"""Figures. None goes through pyplot, so none needs a screen or touches the caller's backend."""
