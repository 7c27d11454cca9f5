"""What is computed from each volume. It knows no export folder, socket or clock."""
