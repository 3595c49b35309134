"""What turns the names, scales and labels of the user into coordinates, and back."""
