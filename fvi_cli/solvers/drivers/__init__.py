"""How Bellman steps reach an answer, and the policy evaluation that they share."""
