"""Files that people bring and take away: IQ captures, SigMF, channel logs and pcap. Import the module you need."""
