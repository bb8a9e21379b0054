"""Several hosts on one store (Mohan and Narang). A lone mount loads none of this."""
