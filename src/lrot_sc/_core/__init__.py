"""What every layer needs: arrays, devices, settings and warnings."""
