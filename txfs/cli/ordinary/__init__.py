"""The commands that serve or mend an ordinary directory, or turn one into a mount and back."""
