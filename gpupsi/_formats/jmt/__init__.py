"""The files of Java Modelling Tools: JSIM models, which LINE writes too, and JMVA models."""
