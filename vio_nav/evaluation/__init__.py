"""Running a bag, scoring the result and reporting on it."""
