"""IEEE C37.118 synchrophasor streams, in the editions of 2005 and 2011."""
