"""Wave boundaries, and the intervals, amplitudes and axes that follow from them."""
