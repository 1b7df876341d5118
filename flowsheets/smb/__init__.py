from flowsheets.smb.flowsheet import build
