//! Daytank's object store on Redis and Redis Cluster.
