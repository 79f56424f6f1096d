"""What every folder needs: arrays, devices, settings and a few numerical routines."""
