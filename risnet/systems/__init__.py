"""Who talks to whom: channels, downlinks, and their form in units of the noise."""
