"""What a body offers to a user's own training loop or solver: nearest points, uniform samples,
half-spaces and conic constraints. These modules know a body only as its network and its frame."""
