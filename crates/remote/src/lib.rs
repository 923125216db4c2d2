//! Daytank's server and client, for near caches without database credentials.
