"""`vio-nav import`: photos, video and logs as a bag. What the source lacks is absent from it."""
