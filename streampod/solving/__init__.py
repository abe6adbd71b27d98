"""From the correlation to modes: the eigensolvers, the certificate and the choice of rank."""
