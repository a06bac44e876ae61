"""Does a later log agree with a stored design?"""
