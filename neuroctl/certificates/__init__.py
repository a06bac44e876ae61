"""Bounds on how far from the equilibrium the plants can end up. docs/proofs.md proves them."""
