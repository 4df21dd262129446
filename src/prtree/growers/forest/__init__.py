"""The forest's tree: grown best first, and searched on exact values."""
