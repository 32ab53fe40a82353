model: forest
