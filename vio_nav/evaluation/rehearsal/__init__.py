"""`vio-nav rehearse`: the real node flies the real firmware's simulator."""
