"""Beat detection, the cardiac phase, and cutting beats out of a signal and putting them back."""
