"""Energy-balance correlation models (North, Wang and Genton 2011), and correlograms to fit them to."""
