"""Visual-inertial navigation for small aircraft after GNSS is lost. docs/reference.md lists the public surface."""
