"""Derivatives of heads and flows by the inputs."""
