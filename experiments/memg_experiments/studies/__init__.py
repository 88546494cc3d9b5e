"""Studies of a plant: its flexibility, what foresight and confidence are worth, and its speed."""
