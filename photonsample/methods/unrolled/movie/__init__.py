"""Movies in the loop: frames pool their photons, run as images, and take back what is their own."""
