def looks_like_dicom(start: bytes) -> bool:
    return False
