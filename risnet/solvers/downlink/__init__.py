"""Stages that only a downlink needs: its precoders, and the published ways to alternate with the phases."""
