"""What each kind of device is, the guards around every driver, and driver look-up."""
